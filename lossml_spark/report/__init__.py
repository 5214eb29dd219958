"""Charts, the HTML report and spreadsheets of rating tables."""
