"""One record, or several on one time axis.

`routes` answers the requests. `opening` finds what they name in the `store`, `viewer` reduces it to
traces, `circuit` and `distance` analyse it, and `downloads` converts it.
"""
