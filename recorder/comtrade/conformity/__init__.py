"""The checks of the COMTRADE 2013 conformity test plan. `rules.py` lists them all."""
