"""What is put into a bicrystal: dislocations, their fields and the regions around them."""
