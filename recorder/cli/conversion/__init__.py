"""`recorder convert`: the command, its inputs and outputs, and its work on whole folders."""
