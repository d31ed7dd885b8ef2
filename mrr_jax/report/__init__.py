"""What people read: summaries, pictures and saved fits."""
