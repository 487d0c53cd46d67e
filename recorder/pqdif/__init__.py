"""Read and write PQDIF (IEEE 1159.3) files, as COMTRADE records.

The names in `__all__` are the public interface. The modules behind them are internal.

A PQDIF file is a chain of blocks, which the standard also calls records. Each holds a tree of
tagged elements. A data source block defines the channels, and each observation block has their
values for one measurement or event. `reader` takes a file through these steps:

    chain         finds the blocks, checks them and inflates them
    elements      parses a block into its tree, whose tags are in `ids`
    observations  joins each channel to its definition and settings, as the classes of `model`
    to_records    groups series with the same sample times (`times`) into COMTRADE records

`writer` goes the other way. `quantities` and `labels` work out what each COMTRADE channel measures,
and the user's `mapping` file may correct that. What one format has no field for is kept all the
same: `inf_write` puts PQDIF's details in the INF, and `origin` puts the CFG in a private tag.
"""

from recorder.pqdif.reader import Contents, read
from recorder.pqdif.writer import write

__all__ = ["Contents", "read", "write"]
