"""Wire and capture formats: bytes in, values out. Nothing here opens a socket or a file."""
