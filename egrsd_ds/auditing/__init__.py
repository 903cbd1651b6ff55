"""`egrsd audit`: whether a teacher will help, measured before anything is trained."""
