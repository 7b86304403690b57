"""The subscription lifecycle, its storage, and keeping providers in step with it."""
