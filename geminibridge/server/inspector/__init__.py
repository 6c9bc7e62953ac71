"""The inspector: shows the owner what was really sent."""
