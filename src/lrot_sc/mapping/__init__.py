"""Two objects: dissociated cells onto a section, or one modality onto another."""
