"""What headers and cells mean: names, codes, numbers, dates and ids."""
