"""Work that goes into a folder, and resumes there."""
