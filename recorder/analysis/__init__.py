"""The fault summary and the plots of a finished record."""
