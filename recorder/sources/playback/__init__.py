"""Sources that play stored records."""
