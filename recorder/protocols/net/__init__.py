"""Captures, and the layers under the power-system protocols: Ethernet, IP, TCP and BER."""
