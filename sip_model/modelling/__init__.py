"""From what the user wrote to a frozen `Problem`."""
