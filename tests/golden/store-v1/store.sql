CREATE TABLE "shelves" (shelf_key TEXT NOT NULL, shelf_window TEXT NOT NULL, rank INTEGER NOT NULL, id TEXT NOT NULL, gain DOUBLE PRECISION, kept TEXT NOT NULL, PRIMARY KEY (shelf_key, shelf_window, rank));
CREATE TABLE "shelves_versions" (shelf_key TEXT NOT NULL, shelf_window TEXT NOT NULL, seq BIGINT NOT NULL, version BIGINT NOT NULL, PRIMARY KEY (shelf_key, shelf_window));
CREATE TABLE "shelves_format" (version INTEGER PRIMARY KEY);
INSERT INTO "shelves_format" VALUES (1);
INSERT INTO "shelves_versions" VALUES ('', '', 7, 3), ('emptied', '', 9, 4), ('météo', '2024-01-31T09:00:00Z/2024-01-31T10:00:00Z', 5000000000, 1);
INSERT INTO "shelves" VALUES ('', '', 1, 'b', 2.5, '{"title":"B"}'), ('', '', 2, 'a', 0.1, '{}'), ('météo', '2024-01-31T09:00:00Z/2024-01-31T10:00:00Z', 1, 'c', 1.0, '{}');
