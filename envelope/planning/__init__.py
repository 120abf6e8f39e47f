"""What tests are worth: their number, certification, and redesign."""
