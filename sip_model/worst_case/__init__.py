"""The worst case of every for-all constraint at a given x: a search, and a proof."""
