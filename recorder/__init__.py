"""An open disturbance recorder for power systems.

The public Python interface is what `recorder.comtrade` exports. Everything else is internal.
"""

__version__ = "0.1.0"
