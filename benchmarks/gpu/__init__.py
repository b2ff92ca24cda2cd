"""What a GPU's compiler makes of the library, and a check for a real device."""
