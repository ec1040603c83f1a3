-- A store of format 1, as its release wrote it. Never change this file.
PRAGMA application_id = 1886151282;
PRAGMA user_version = 1;
CREATE TABLE devices (name TEXT PRIMARY KEY, seq INTEGER NOT NULL, protocol TEXT NOT NULL, checkpoint BLOB, alarms BLOB NOT NULL, latest BLOB NOT NULL);
CREATE TABLE outbox (id INTEGER PRIMARY KEY, device TEXT NOT NULL, route TEXT NOT NULL, stored REAL NOT NULL, taken INTEGER NOT NULL, payload BLOB NOT NULL);
CREATE TABLE journal (n INTEGER PRIMARY KEY, device TEXT NOT NULL, id TEXT NOT NULL, numeric INTEGER NOT NULL, command TEXT NOT NULL, stage TEXT NOT NULL, result BLOB, UNIQUE (device, id));
CREATE INDEX journal_stage ON journal (stage);
CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
CREATE TABLE requests (unit INTEGER PRIMARY KEY, number INTEGER NOT NULL, device TEXT NOT NULL, id TEXT NOT NULL);
INSERT INTO devices VALUES ('pump-1', 41, 'pignone', CAST('{"basis":[1,2],"stopped":true}' AS BLOB), CAST('{"low_level":"low level"}' AS BLOB), CAST('{"sale.amount":7.29}' AS BLOB));
INSERT INTO outbox VALUES (90, 'pump-1', 'event/sale', 1700000000.0, 0, CAST('{"seq":41}' AS BLOB));
INSERT INTO journal VALUES (1, 'pump-1', '7', 1, 'stop', 'done', CAST('{"id":7}' AS BLOB));
INSERT INTO counters VALUES ('drops', 3);
INSERT INTO requests VALUES (1, 12, 'pump-1', '7');
