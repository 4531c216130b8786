-- A file of schema version 1, with made-up values. Every release must open it: never edit it.
-- The cookies are `made-up-cookie-alice` and `made-up-cookie-nobody`; the state is `made-up-state`.
BEGIN TRANSACTION;
CREATE TABLE attempts (
            cookie_hash TEXT PRIMARY KEY REFERENCES sessions ON DELETE CASCADE ON UPDATE CASCADE,
            state_hash TEXT NOT NULL,
            nonce TEXT NOT NULL,
            code_verifier TEXT NOT NULL,
            return_to TEXT NOT NULL,
            ends_at REAL NOT NULL
        );
INSERT INTO "attempts" VALUES('67b867313f9b731fd7b4b6fbb9e2f802a599f8ba9250ea57e187bee71a7e9983','cbbbdc8399ef780cafe7ca5e4d9114dc48fee5a85d1d285e86c806748db429a5','made-up-nonce','made-up-verifier','/',4102444800.0);
CREATE TABLE sessions (
            cookie_hash TEXT PRIMARY KEY,
            session_id TEXT NOT NULL,
            ends_at REAL NOT NULL,
            issuer TEXT,
            user_id TEXT,
            name TEXT,
            access_token TEXT,
            refresh_token TEXT,
            scope TEXT,
            expires_at REAL,
            refreshing_until REAL NOT NULL DEFAULT 0
        );
INSERT INTO "sessions" VALUES('40b34c512f4d848fff3c60e9b488beba5c7d9868ebe4fb9e8fe84f27a6d097c0','chat-00000000000000a1',4102444800.0,'https://idp.example','alice','Alice','made-up-access','made-up-refresh','openid notes:write',4102444000.0,0.0);
INSERT INTO "sessions" VALUES('67b867313f9b731fd7b4b6fbb9e2f802a599f8ba9250ea57e187bee71a7e9983','chat-00000000000000b2',4102444800.0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,0.0);
CREATE INDEX sessions_by_end ON sessions (ends_at);
COMMIT;
PRAGMA user_version = 1;
