"""What runs without the daemon: discovery, extraction from a capture, play-out and the demo."""
