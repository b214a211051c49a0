"""Steps that each make a problem simpler, and know the way back."""
