"""Monitors ask a time daemon for a bound on the error of the host's clock.

`base` has the contract. `chrony` asks chronyd. `linuxptp` asks ptp4l through `ptp_management`, and
compares the host's clock with the network card's through `card`.
"""
