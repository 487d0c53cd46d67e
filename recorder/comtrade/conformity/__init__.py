"""The checks of the COMTRADE 2013 conformity test plan.

`rules` lists every rule with its clause, and `fields` what each field of a CFG may hold.
`validator` runs the `check_` modules over a record's sections and collects their findings.
"""
