"""What a controller is told about the future."""
