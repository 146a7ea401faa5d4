"""Maps a job over a batch: in chunks, on every core, or over a mesh."""
