"""What DeepIMATGI trains on: scenes, their holes, and the pieces that each step takes."""
