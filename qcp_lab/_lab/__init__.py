"""The open bench and its owner, on which procedures and runs take turns."""
