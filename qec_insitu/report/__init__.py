"""What every result can do: print, plot and become a page. It knows no particular result."""
