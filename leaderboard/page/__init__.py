"""index.html: `html` fills the templates with the tables and the gallery."""
