"""What an exported policy carries with it, in the standard library alone. Our own controllers use it too."""
