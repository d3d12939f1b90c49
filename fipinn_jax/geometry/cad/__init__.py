"""Reading drawings, meshes and STL files into shapes."""
