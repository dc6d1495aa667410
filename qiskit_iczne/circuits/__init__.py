"""What the passes share: flat circuits, native gates, layers, inverses, twirls and templates."""
