"""What the protection did: `names` and `signals` read the contacts, `poles` the currents."""
