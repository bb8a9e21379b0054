"""What a person sees of changes before they are committed or merged, and how they decide."""
