"""The commands that mend an ordinary directory, or turn one into a mount and back."""
