-- A store of format 1. Every later release must open it, so never change it.
PRAGMA application_id = 1145656131;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE records (kind TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID;
INSERT INTO "records" VALUES('instance','drained','{}');
INSERT INTO "records" VALUES('reservation leg','4021cca5a5a1<0','{"booking":{"owner":"a","attempt":"4021cca5a5a1","position":0,"flow":{"service":"a-4a1efeea37f4","reverse":true,"selector":{"destination":"02:00:00:00:00:01","port":null,"source":"02:00:00:00:00:03","protocol":"udp","source_port":9,"destination_port":7},"bandwidth":10000000,"priority":3,"avoid_areas":[],"avoid_links":["b/3:9"]},"entry":[3,2],"exit":[3,1],"goal":"cheap","last":false,"label":null,"onward":636},"hops":[[3,1]],"shunned":[],"label":986,"opened":4,"way":"3642689817 3320161031"}');
INSERT INTO "records" VALUES('reservation leg','4021cca5a5a1>1','{"booking":{"owner":"a","attempt":"4021cca5a5a1","position":1,"flow":{"service":"a-4a1efeea37f4","reverse":false,"selector":{"destination":"02:00:00:00:00:03","port":null,"source":"02:00:00:00:00:01","protocol":"udp","source_port":7,"destination_port":9},"bandwidth":10000000,"priority":3,"avoid_areas":[],"avoid_links":["b/3:9"]},"entry":[3,1],"exit":[3,2],"goal":"cheap","last":true,"label":987,"onward":null},"hops":[[3,2]],"shunned":[],"label":987,"opened":3,"way":""}');
COMMIT;
