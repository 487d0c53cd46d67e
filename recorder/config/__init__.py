"""The configuration file: its model, and loading it with errors that name the line and the key.

`load.load` turns a file into `model.Settings` in three steps:

    document     reads the YAML as plain text values, and remembers the line of each key
    model        checks and converts the values with pydantic, by the field types of `fields`
    links, load  check what the sections say of each other, such as a trigger's channels

`place.load_place` reads only the keys of the commands that start no source.

`sections/` has a module for each section of the file. The section of a source type is defined
beside that source, from the parts in `sources` and `scl`. A validator raises `KeyProblem` to name
the key at fault. To add a section, subclass `fields.Section` and give it a field in `Settings`.
"""
