"""From blocks of samples to the rows of records. The data's own time drives everything here."""
