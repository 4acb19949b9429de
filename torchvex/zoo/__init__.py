"""A model as a BioImage.IO package, which deepImageJ and ilastik open."""
