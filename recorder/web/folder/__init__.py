"""`recorder view FOLDER`: `routes` lists the records that `index` finds."""
