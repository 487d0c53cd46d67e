"""An open disturbance recorder for power systems.

The public Python interface is what `recorder.comtrade`, `recorder.pqdif` and
`recorder.sources.plugin` export. Everything else is internal.
"""

__version__ = "0.1.0"
