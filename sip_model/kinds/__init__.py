"""Kinds of for-all constraint for expressions whose form allows a better search, row or proof."""
