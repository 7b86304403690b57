"""The tier catalog: its model, its file format and its stored versions."""
