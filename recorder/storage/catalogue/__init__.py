"""The index of the stored records, which is also the outbox for MQTT and upload.

It can always be made again from the files. `database` is the SQLite file, and `index` the queries.
The thread in `worker` adds new records, has `retention` delete old ones, and has `reconcile` make
the rows agree with the files, which `stored` reads. `listing` serves commands, with no daemon.
"""
