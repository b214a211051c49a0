"""Small dense solvers that know nothing of semi-infinite problems."""
