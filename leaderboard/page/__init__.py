"""index.html: `index` fills the templates with the tables and the gallery."""
