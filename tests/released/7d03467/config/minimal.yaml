# The least that records a fault. Records go to records/ beside this file.
station: North Yard
frequency: 50

sources:
  bay1:
    type: sv
    interface: eth1
    sv_id: A1MU0101

triggers:
  overcurrent:
    channels: bay1.I[ABC]
    above: 1200 A
