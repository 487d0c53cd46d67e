"""The index of the stored records."""
