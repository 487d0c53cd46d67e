"""The archive: `routes` serves its exports, and the `trend` of its channels."""
