openapi: 3.1.0
info:
  title: avidp2p gateway
  version: "1"
  description: |
    Pin and read data on an avidp2p swarm. Sizes are in bytes. Later releases only add
    routes, parameters and fields. Every GET also answers HEAD. A failure after the first
    byte of a body aborts the connection.
servers:
  - url: /
security:
  - token: [admin]

paths:
  /v1/blobs:
    put: &upload
      summary: Pin the body, of known or unknown length
      security: [{token: [write]}]
      parameters:
        - $ref: "#/components/parameters/name"
        - {name: class, in: query, schema: {enum: [standard, compact, regenerating]}, description: "Default: the node's setting."}
        - {name: gamma, in: query, schema: {type: number}, description: The storage factor of the regenerating class.}
        - {name: encrypt, in: query, schema: {type: boolean}, description: Hide the contents and the name from the seats.}
        - $ref: "#/components/parameters/retain-until"
        - {name: format, in: query, schema: {enum: [raw, tar], default: raw}, description: With tar the body is stored as a directory.}
      requestBody:
        content:
          application/octet-stream: {}
          multipart/form-data:
            schema:
              type: object
              description: One file. Fields before it count as parameters.
              properties:
                file: {type: string, contentMediaType: application/octet-stream}
      responses: &pinned
        "201": {description: The pin is durable., content: {application/json: {schema: {$ref: "#/components/schemas/Pin"}}}}
        default: &problem {$ref: "#/components/responses/Problem"}
    post: *upload

  /v1/uploads:
    post:
      summary: Begin an upload in pieces, or go on with one
      description: Fails unless the swarm answers. The reply says how to cut the source, and which pieces the gateway has already.
      security: [{token: [write]}]
      parameters:
        - {name: source, in: query, schema: {type: string}, description: "Any text that stands for what is sent. Uploads with the same source and other parameters share their pieces. Without it nothing is begun, and the reply has no id."}
        - {name: type, in: query, schema: {enum: [file, directory], default: file}, description: A directory is also offered the pieces of the last version of its name.}
        - $ref: "#/components/parameters/name"
        - {name: class, in: query, schema: {enum: [standard, compact, regenerating]}}
        - {name: gamma, in: query, schema: {type: number}}
        - {name: encrypt, in: query, schema: {type: boolean}}
        - $ref: "#/components/parameters/retain-until"
      responses:
        "200": {description: Begun., content: {application/json: {schema: {$ref: "#/components/schemas/Upload"}}}}
        default: *problem
    delete:
      summary: Give up all interrupted uploads, and free what they have stored
      security: [{token: [write]}]
      responses:
        "200": {description: Their number., content: {application/json: {schema: {$ref: "#/components/schemas/Discarded"}}}}
        default: *problem
  /v1/uploads/{id}:
    parameters:
      - &uploadID {name: id, in: path, required: true, schema: {type: string}, description: "From POST /v1/uploads. It outlasts a restart. After a 409 begin again, and send what is no longer offered."}
    put:
      summary: Store one piece
      description: The body is plaintext of a stated length. Pieces may come in any order, at once, and twice. Only an encrypted upload takes parameters.
      security: [{token: [write]}]
      parameters:
        - {name: blob, in: query, schema: {type: string}, description: "32 hexadecimal digits of your choice for each file or pack, or the id of an unfinished one."}
        - {name: index, in: query, schema: {type: integer, default: 0}, description: "The piece's place in the blob. Once a place has had bytes, others get a 409."}
        - {name: last, in: query, schema: {type: boolean}, description: It ends the blob.}
        - {name: stamp, in: query, schema: {type: string}, description: "Up to 128 bytes that change whenever the source does. After a restart, a blob takes new pieces only with the stamp of its first."}
        - {name: from, in: query, schema: {type: string}, description: "Another blob, whose piece at that index is taken in the place of a body."}
        - {name: length, in: query, schema: {type: integer}, description: The length of that piece.}
      requestBody: {content: {application/octet-stream: {}}}
      responses:
        "200": {description: The piece is durable., content: {application/json: {schema: {$ref: "#/components/schemas/Piece"}}}}
        default: *problem
    post:
      summary: Pin the object that the pieces make
      description: >-
        The body has one Item a line. Items of type piece come before the large file that they make up. Small files lie in the pack
        in the order of their items. The last item has type end, and follows the pieces of the pack, or of the object if that is no directory.
      security: [{token: [write]}]
      parameters:
        - $ref: "#/components/parameters/name"
        - $ref: "#/components/parameters/retain-until"
      requestBody: {content: {application/jsonl: {schema: {$ref: "#/components/schemas/Item"}}}}
      responses: *pinned
    delete:
      summary: Give the upload up
      security: [{token: [write]}]
      responses:
        "204": {description: "What it has stored is freed, unless another client is sending the same."}
        default: *problem
  /v1/uploads/{id}/blobs/{cid}:
    parameters:
      - *uploadID
      - {name: cid, in: path, required: true, schema: {type: string}, description: The id of a blob that was offered with a size.}
    get:
      summary: Have the gateway read a blob of the last version, and tell its pieces
      security: [{token: [write]}]
      responses:
        "200": {description: It has no pieces if it cannot be used., content: {application/json: {schema: {$ref: "#/components/schemas/Blob"}}}}
        default: *problem

  /v1/blobs/{cid}:
    parameters: &root
      - $ref: "#/components/parameters/cid"
    get: &download
      summary: Read a file, or list a folder
      description: Takes Range, If-Range, If-Match and If-None-Match. An encrypted object needs a token or a link, and with private_reads every object does.
      security: &ifEncrypted [{}, {token: [read]}]
      parameters:
        - {name: filename, in: query, schema: {type: string}, description: Offer the reply as a download of this name.}
        - name: format
          in: query
          schema: {enum: [raw, json, html, tar, partial-tar]}
          description: Raw is for files, the others for folders. A folder defaults to html if Accept names it, else to json. Partial-tar goes on past what cannot be read, and has a link with the PAX record AVIDP2P.missing in its place.
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/link"
        - {name: frugal, in: query, schema: {type: boolean}, description: "With true the gateway fetches less ahead, so that a cut wastes less."}
      responses:
        "200":
          description: The bytes, a page of the listing, or the folder as a PAX tar stream.
          content:
            "*/*": {}
            application/json: {schema: {$ref: "#/components/schemas/Listing"}}
        "206": {description: "One range, or several as multipart/byteranges."}
        "304": {description: The client's copy is good.}
        default: *problem
  /v1/blobs/{cid}/{path}:
    parameters: &inside
      - $ref: "#/components/parameters/cid"
      - {name: path, in: path, required: true, schema: {type: string}, description: "Names within a directory, with slashes between them."}
    get: *download

  /v1/restores/{cid}:
    parameters: *root
    post: &restore
      summary: Read a folder as a tar stream, without the files that the client has
      description: >-
        The body has a record of 24 bytes for each such file, in ascending order: the first 16 bytes of the BLAKE3 of its path from the folder, and
        how many of its bytes the client has, as a big-endian number. It may be empty.
      security: *ifEncrypted
      parameters:
        - {name: format, in: query, schema: {enum: [tar, segments], default: tar}, description: "Segments is partial-tar with files cut into entries of 1 MiB, and also leaves out the start of a large file."}
        - $ref: "#/components/parameters/link"
      requestBody: {content: {application/octet-stream: {}}}
      responses:
        "200": {description: A PAX tar stream., content: {application/x-tar: {}}}
        default: *problem
  /v1/restores/{cid}/{path}:
    parameters: *inside
    post: *restore

  /v1/objects/{cid}:
    parameters: *root
    get: &stat
      summary: Describe a file, folder or symbolic link
      security: *ifEncrypted
      parameters:
        - $ref: "#/components/parameters/link"
      responses:
        "200": {description: Found., content: {application/json: {schema: {$ref: "#/components/schemas/Object"}}}}
        default: *problem
  /v1/objects/{cid}/{path}:
    parameters: *inside
    get: *stat

  /v1/links/{cid}:
    parameters: *root
    post:
      summary: Make a link that reads one whole object for ten minutes, without a token
      security: [{token: [read]}]
      responses:
        "200": {description: The link., content: {application/json: {schema: {$ref: "#/components/schemas/Link"}}}}
        default: *problem

  /v1/matches/{cid}:
    parameters: *root
    get: &find
      summary: Find names at any depth below a folder
      security: [{token: [read]}]
      parameters:
        - {name: text, in: query, schema: {type: string}, description: "What a name must hold, in any case."}
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/limit"
      responses:
        "200": {description: "A page, which may be empty and still not the last. Each name is a path from the folder.", content: {application/json: {schema: {$ref: "#/components/schemas/Listing"}}}}
        default: *problem
  /v1/matches/{cid}/{path}:
    parameters: *inside
    get: *find

  /v1/shares:
    post:
      summary: Make a link that reads one file or folder, and nothing else
      security: [{token: [write]}]
      parameters:
        - {name: cid, in: query, required: true, schema: {type: string}, description: "A CID, or a pin's name."}
        - {name: path, in: query, schema: {type: string}, description: Something within that object.}
        - {name: name, in: query, schema: {type: string}, description: "What the link's holder sees it called. Default: its own name, or its pin's."}
        - {name: expires, in: query, schema: {type: string, default: 7d}, description: "A duration, a date, or never. No link outlasts the token that makes it."}
      responses:
        "201": &share {description: The link., content: {application/json: {schema: {$ref: "#/components/schemas/Share"}}}}
        default: *problem
    get:
      summary: List the shared links that are neither expired nor revoked
      security: [{token: [write]}]
      responses:
        "200": {description: The links., content: {application/json: {schema: {$ref: "#/components/schemas/Shares"}}}}
        default: *problem
  /v1/shares/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}, description: "A link's id, or its secret."}
    delete:
      summary: Revoke a shared link, and end the downloads that use it
      security: [{token: [write]}]
      responses:
        "200": *share
        default: *problem
  /s/{secret}:
    parameters:
      - &secret {name: secret, in: path, required: true, schema: {type: string}}
    get: &shared
      summary: Read what a shared link leads to
      description: "As GET /v1/blobs/{cid}, but nothing in a reply names a CID. A link that has ended gets 404. An error is HTML if Accept names that."
      security: []
      parameters:
        - {name: filename, in: query, schema: {type: string}, description: Offer the reply as a download of this name.}
        - {name: format, in: query, schema: {enum: [raw, json, html, tar]}}
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/limit"
      responses:
        "200": {description: "The bytes, a page of the listing, or the folder as a PAX tar stream."}
        "206": {description: One range or several.}
        "304": {description: The client's copy is good.}
        default: *problem
  /s/{secret}/{path}:
    parameters:
      - *secret
      - {name: path, in: path, required: true, schema: {type: string}, description: "Names below a shared folder, or a shared file's own name."}
    get: *shared

  /v1/token:
    get:
      summary: Describe the token of this request
      security: [{token: [read]}]
      responses: &token
        "200": {description: The token., content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: *problem
  /v1/tokens:
    get:
      summary: List the further tokens, without their secrets
      responses:
        "200": {description: The tokens., content: {application/json: {schema: {$ref: "#/components/schemas/Tokens"}}}}
        default: *problem
    post:
      summary: Make a token, and show its secret for the only time
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/TokenRequest"}}}}
      responses: *token
  /v1/tokens/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    delete:
      summary: End a token, and the links that were made with it
      responses:
        "200": {description: Removed., content: {application/json: {schema: {$ref: "#/components/schemas/TokenRemoval"}}}}
        default: *problem

  /v1/pins:
    get:
      summary: List this node's pins, ordered by CID
      security: [{token: [read]}]
      parameters:
        - {name: cid, in: query, schema: {type: string}, description: Only the pins of this object.}
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/limit"
      responses:
        "200": {description: "A page, which may be short or empty and still not the last.", content: {application/json: {schema: {$ref: "#/components/schemas/Pins"}}}}
        default: *problem
  /v1/pins/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}, description: "A CID or NAME[@WHEN]. DELETE also takes a pin's id, and refuses a name that could mean several versions."}
    put:
      summary: Pin an object that the swarm already holds
      security: [{token: [write]}]
      parameters:
        - $ref: "#/components/parameters/name"
        - $ref: "#/components/parameters/retain-until"
      responses: *pinned
    delete:
      summary: Remove one pin, or all of this node's pins of a CID
      security: [{token: [write]}]
      responses:
        "204": {description: Removed.}
        default: *problem
  /v1/versions:
    get:
      summary: List the pins of one name, the oldest first
      security: [{token: [read]}]
      parameters:
        - {name: name, in: query, required: true, schema: {type: string}, description: "The name itself, without the prefix name: or a date."}
      responses:
        "200": {description: "All of them, on one page. There may be none.", content: {application/json: {schema: {$ref: "#/components/schemas/Pins"}}}}
        default: *problem
  /v1/prune:
    post:
      summary: Remove old versions of a name
      description: Give keep-last, keep-within or both. A version stays if either keeps it, if it is the latest, or if it is retained.
      security: [{token: [write]}]
      parameters:
        - {name: name, in: query, required: true, schema: {type: string}, description: "The name itself, without the prefix name: or a date."}
        - {name: keep-last, in: query, schema: {type: integer, minimum: 1}, description: Keep so many of the latest versions.}
        - {name: keep-within, in: query, schema: {type: string}, description: "Keep the versions that are younger than this, such as 90d."}
        - {name: dry-run, in: query, schema: {type: boolean}, description: Only report what would be removed.}
      responses:
        "200": {description: Done., content: {application/json: {schema: {$ref: "#/components/schemas/Pruned"}}}}
        default: *problem
  /v1/conversions:
    post:
      summary: Store pins again in the newest generation, or in another class
      description: >-
        Works on one pin at a time, and stops if the client leaves. The same request then goes on from there. A pin that
        fails is a conversion with a problem, and the others go on. A reply without a last line was cut short.
      security: [{token: [write]}]
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/ConvertRequest"}}}}
      responses:
        "200": {description: A line for each event., content: {application/jsonl: {schema: {$ref: "#/components/schemas/ConvertEvent"}}}}
        default: *problem

  /v1/checks/{cid}:
    parameters: *root
    get:
      summary: Ask every seat to prove a random slice of each stripe
      security: [{token: [read]}]
      responses:
        "200": {description: "The object's health, good or bad.", content: {application/json: {schema: {$ref: "#/components/schemas/Check"}}}}
        default: *problem
  /v1/certificates/{cid}:
    parameters: *root
    get:
      summary: Collect the seats' signatures for every stripe
      security: [{token: [read]}]
      responses:
        "200": {description: What `avidp2p cert verify` reads., content: {application/octet-stream: {}}}
        default: *problem

  /v1/s3/keys:
    get:
      summary: List the further S3 keys, without their secrets
      description: These routes answer 409 on a node that does not serve S3.
      responses:
        "200": {description: The keys., content: {application/json: {schema: {$ref: "#/components/schemas/S3Keys"}}}}
        default: *problem
    post:
      summary: Make an S3 key, and show its secret for the only time
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/S3KeyRequest"}}}}
      responses: &s3key
        "200": {description: The key., content: {application/json: {schema: {$ref: "#/components/schemas/S3Key"}}}}
        default: *problem
  /v1/s3/keys/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    delete:
      summary: End an S3 key, and the URLs and forms that it signed
      responses: *s3key
  /v1/s3/recover:
    post:
      summary: Put every S3 version whose compliance lock still holds back into its bucket, and wait for that
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/S3RecoverOptions"}}}}
      responses:
        "200": {description: "Done, but for the locks that it counts as failed.", content: {application/json: {schema: {$ref: "#/components/schemas/S3Recovery"}}}}
        default: *problem
  /v1/s3/locked:
    get:
      summary: Read those versions, and change nothing
      responses:
        "200": {description: "A file buckets/BUCKET/KEY@ID for each, and then an S3Recovery in report.json.", content: {application/x-tar: {}}}
        default: *problem

  /v1/status:
    get:
      summary: Describe this node
      security: [{token: [read]}]
      responses:
        "200": {description: The node., content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: *problem
  /v1/health:
    get:
      summary: Say how the swarm is
      security: [{token: [read]}]
      responses:
        "200": {description: "The swarm's health, whatever its state.", content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}}
        default: *problem
  /v1/scrub:
    post:
      summary: Check and repair every share on this node, and wait for that
      responses:
        "200": {description: Done., content: {application/json: {schema: {$ref: "#/components/schemas/Scrub"}}}}
        default: *problem
  /v1/keys/export:
    post:
      summary: Export the keys of this node's archives, under a passphrase
      description: Ends the reminder to make a backup. Importing has no route, since it needs a stopped daemon.
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/ExportRequest"}}}}
      responses:
        "200": {description: The keys., content: {application/json: {schema: {$ref: "#/components/schemas/ExportedKeys"}}}}
        default: *problem
  /v1/gc:
    post:
      summary: Return unused space to the file system, and wait for that
      responses:
        "200": {description: Done., content: {application/json: {schema: {$ref: "#/components/schemas/GC"}}}}
        default: *problem
  /v1/lost:
    get:
      summary: List the stripes that cannot be recovered, with their pins and files
      security: [{token: [read]}]
      responses:
        "200": {description: The losses., content: {application/json: {schema: {$ref: "#/components/schemas/Lost"}}}}
        default: *problem
  /v1/salvage:
    post:
      summary: Give the seats what they lack of old databases, and wait for that
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/SalvageRequest"}}}}
      responses:
        "200": {description: Done., content: {application/json: {schema: {$ref: "#/components/schemas/Salvage"}}}}
        default: *problem
  /v1/swarm/write-off:
    post:
      summary: Have the seats give up on lost stripes
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/WriteOffRequest"}}}}
      responses:
        "200": {description: Done., content: {application/json: {schema: {$ref: "#/components/schemas/WriteOff"}}}}
        default: *problem

  /v1/swarm:
    get:
      summary: Describe the swarm and its members
      security: [{token: [read]}]
      responses:
        "200": {description: The swarm., content: {application/json: {schema: {$ref: "#/components/schemas/Swarm"}}}}
        default: *problem
  /v1/swarm/offer:
    post:
      summary: Offer this node's storage to the admin of a public swarm
      responses: &changed
        "200": {description: Done., content: {application/json: {schema: {$ref: "#/components/schemas/Change"}}}}
        default: *problem
  /v1/swarm/invite:
    post:
      summary: Make an invite (admin)
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/InviteRequest"}}}}
      responses:
        "200": {description: The invite., content: {application/json: {schema: {$ref: "#/components/schemas/Invite"}}}}
        default: *problem
  /v1/swarm/revoke:
    post:
      summary: Withdraw an unused invite (admin)
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/RevokeRequest"}}}}
      responses: *changed
  /v1/swarm/admit:
    post:
      summary: Accept an offer of storage, or call off a removal (admin)
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/AdmitRequest"}}}}
      responses: *changed
  /v1/swarm/remove:
    post:
      summary: Drain a live member, or replace a dead one (admin)
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/RemoveRequest"}}}}
      responses:
        "200": {description: "Done, or begun.", content: {application/json: {schema: {$ref: "#/components/schemas/Removal"}}}}
        default: *problem
  /v1/swarm/writers/add:
    post:
      summary: Let a key write (admin)
      requestBody: &writer {content: {application/json: {schema: {$ref: "#/components/schemas/WriterRequest"}}}}
      responses: *changed
  /v1/swarm/writers/quota:
    post:
      summary: Change a writer's quota (admin)
      requestBody: *writer
      responses: *changed
  /v1/swarm/writers/remove:
    post:
      summary: Stop a key from writing (admin)
      requestBody: *writer
      responses: *changed
  /v1/swarm/writers/purge:
    post:
      summary: Delete all that a removed writer has stored (admin)
      description: Each pin goes once its retention has ended, and the key can never write again. Answers 400 without `yes`, and 409 for a listed writer or below format level 2.
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/PurgeRequest"}}}}
      responses: *changed
  /v1/swarm/writers/open:
    post:
      summary: Say whether anyone may write to a public swarm (admin)
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/OpenWriting"}}}}
      responses: *changed
  /v1/swarm/upgrade:
    post:
      summary: Raise the swarm to the newest format level (admin)
      description: Changes nothing, and answers 409, while a storage node runs an older release; 503 while one is silent. Repeating it is harmless.
      responses: *changed
  /v1/swarm/grow:
    post:
      summary: Start a generation with more seats (admin)
      description: >-
        Waits up to a minute for it to take over, which then goes on by itself. Repeating it is harmless. It answers 400 for
        fewer seats than now, 409 for too few storage nodes or at format level 1, and 503 if too few of the nodes are sound.
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/GrowRequest"}}}}
      responses: *changed
  /v1/swarm/rotate-key:
    post:
      summary: Replace the admin key (admin)
      responses: *changed

  /healthz:
    get:
      summary: The process is up
      security: []
      responses: &ok
        "200": {description: It is., content: {text/plain: {}}}
        default: *problem
  /readyz:
    get:
      summary: The node can reach enough seats to read and write
      security: []
      responses: *ok
  /metrics:
    get:
      summary: Prometheus metrics
      description: Needs a token only with private_reads.
      security: *ifEncrypted
      responses:
        "200": {description: The metrics., content: {text/plain: {}}}
  /debug/pprof/{profile}:
    parameters:
      - {name: profile, in: path, required: true, schema: {type: string}, description: "Such as heap, goroutine, profile or trace; empty for a list."}
    get:
      summary: Go's runtime profiles, with the parameters of net/http/pprof
      responses:
        "200": {description: The profile.}
  /openapi.yaml:
    get:
      summary: This file
      security: []
      responses:
        "200": {description: This file., content: {application/yaml: {}}}
  /:
    get:
      summary: The web page
      security: []
      responses:
        "200": {description: The page.}
  /web/{file}:
    parameters:
      - {name: file, in: path, required: true, schema: {type: string}, description: The names may change with any release.}
    get:
      summary: A script, style sheet or picture of the web page
      security: []
      responses:
        "200": {description: The file.}
        default: *problem

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "The text of api.token in the node's home, whose role is admin, or one from POST /v1/tokens. Each route names the least role that it takes: read, write or admin."}
  parameters:
    cid: {name: cid, in: path, required: true, schema: {type: string}, description: "A CID in any multibase or, with the token, a pin's NAME[@WHEN]. WHEN is in UTC unless it names a zone."}
    name: {name: name, in: query, schema: {type: string}, description: What to call the pin.}
    retain-until: {name: retain-until, in: query, schema: {type: string}, description: "Nobody can unpin before this: 2031-12-31, RFC 3339, or a duration such as 7y."}
    after: {name: after, in: query, schema: {type: string}, description: The next of the page before.}
    limit: {name: limit, in: query, schema: {type: integer, minimum: 1, default: 1000}, description: More than 1000 counts as 1000.}
    link: {name: link, in: query, schema: {type: string}, description: "From POST /v1/links/{cid}."}
  responses:
    Problem:
      description: What happened, and what to do. A 503 has Retry-After.
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}
  schemas:
    Object:
      type: object
      properties:
        cid: {type: string}
        name: {type: string, description: "For display if `name_bytes` is set: JSON strings hold only UTF-8."}
        name_bytes: {type: string, contentEncoding: base64}
        type: {type: string}
        size: {type: integer, format: int64, description: "Counts a file's bytes, or those of all files below a folder."}
        mode: {type: integer, description: "Holds the Unix permission, setuid, setgid and sticky bits."}
        modified: {type: string, format: date-time}
        target: {type: string, description: "Where a link points. `target_bytes` is to it as `name_bytes` is to `name`."}
        target_bytes: {type: string, contentEncoding: base64}
        class: {type: string}
        seats: {type: integer, description: The number of seats that its root is stored on.}
        encrypted: {type: boolean}
        public: {type: boolean, description: "True if this gateway serves it to anyone who knows the CID."}
    Share:
      type: object
      properties:
        id: {type: string, description: "Names the link in order to revoke it. It opens nothing."}
        url: {type: string, description: "The link. It is only a path, unless the setting api_url is there to put before it."}
        cid: {type: string}
        path: {type: string, description: "The place within the object, for display."}
        name: {type: string, description: "What the link's holder sees it called."}
        directory: {type: boolean}
        token: {type: string, description: "Names the token that made it. Left out for the node's own."}
        created: {type: string, format: date-time}
        expires: {type: string, format: date-time, description: "Left out if it never does."}
    Shares:
      type: object
      properties:
        shares: {type: array, items: {$ref: "#/components/schemas/Share"}, description: "The newest first."}
    Token:
      type: object
      properties:
        name: {type: string, description: "Empty for the node's own token."}
        role: {type: string, description: "One of read, write and admin."}
        token: {type: string, description: "The secret, only when the token has just been made."}
        created: {type: string, format: date-time}
        expires: {type: string, format: date-time, description: "Left out if it never does."}
    Tokens:
      type: object
      properties:
        tokens: {type: array, items: {$ref: "#/components/schemas/Token"}, description: "By name, with those that have expired."}
    TokenRequest:
      type: object
      properties:
        name: {type: string}
        role: {type: string, description: "One of read, write and admin."}
        expires: {type: string, description: "A duration such as 90d, a date, or never, which is the default."}
    TokenRemoval:
      type: object
      properties:
        name: {type: string}
        shares: {type: integer, description: "Counts the links that ended with the token."}
    S3KeyRequest:
      type: object
      properties:
        name: {type: string}
        access: {type: string, description: "One of read, append and write."}
        buckets: {type: array, items: {type: string}, description: "They need not exist yet. None means all."}
    S3Key:
      type: object
      properties:
        name: {type: string}
        access_key: {type: string}
        secret_key: {type: string, description: "Only when the key has just been made."}
        access: {type: string}
        buckets: {type: array, items: {type: string}, description: "Empty for a key to all buckets."}
        created: {type: string, format: date-time}
        former: {type: boolean, description: "Set for a key to the buckets that the node had before it imported keys."}
    S3RecoverOptions:
      type: object
      properties:
        force: {type: boolean, description: "Replace a catalog that cannot be loaded, even if it may only be out of reach, or no lock is found."}
        free: {type: boolean, description: "Give up the data of a catalog or of entries that could not be read."}
    S3Conversion:
      type: object
      description: What a gateway's buckets still have in older generations. It is left out when that is nothing.
      properties:
        bytes_left: {type: integer, description: "The bytes of objects, versions and parts."}
        locks_left: {type: integer, description: "The versions under a compliance lock whose new copy is not locked yet."}
        catalog_left: {type: boolean, description: "The list of keys, or the room kept for deletions, is not converted yet."}
        failed: {type: integer, description: "The pieces and locks that the last attempt had to leave. The gateway tries again."}
        error: {type: string, description: "Why it left the first."}
    S3Recovery:
      type: object
      properties:
        locks: {type: integer, description: "Those whose versions are there now. A version that was converted, or whose lock was extended, has several."}
        restored: {type: integer, description: "The versions that the buckets lacked, or that the archive has."}
        ignored: {type: integer, description: "Locks that are forged, that the swarm does not hold, or that these keys do not open."}
        failed: {type: integer, description: "Locks that could not be read or restored for now."}
        failures: {type: array, items: {type: string}, description: "Why, for the first few."}
        new_catalog: {type: boolean, description: "The catalog could not be read, and another has taken its place."}
        set_aside: {type: integer, description: "Entries of the catalog that could not be read."}
        kept: {type: boolean, description: "The data of such a catalog or entry still takes space."}
    S3Keys:
      type: object
      properties:
        keys: {type: array, items: {$ref: "#/components/schemas/S3Key"}, description: "By name."}
    Link:
      type: object
      properties:
        link: {type: string, description: "The value of the parameter 'link', for any path within the object."}
        url: {type: string, description: "The object's own path with that parameter, without the gateway's address."}
        expires: {type: string, format: date-time}
    Status:
      type: object
      properties:
        peer_id: {type: string}
        name: {type: string}
        swarm: {type: string}
        writer: {type: string}
        epoch: {type: integer, format: int64}
        addresses: {type: array, items: {type: string}}
        state: {type: string}
        health: {$ref: "#/components/schemas/Health"}
        seats: {type: integer, description: "N, the size of every group."}
        groups: {type: integer, description: "Counts those in which this node holds or is learning a seat."}
        keys_exported: {type: boolean, description: "False until `keys export` has saved every key that the node's pins and buckets depend on."}
        former_writers: {type: array, items: {type: string}, description: "Names the node's other archives, if it has imported keys."}
        s3_conversion: {$ref: "#/components/schemas/S3Conversion"}
        trouble: {type: string, description: "Says why the node cannot store just now, if it cannot."}
        tolerates: {type: integer, description: "How many more seats the weakest group can lose. Every seat in faults counts as lost already. Below zero, data may be at risk."}
        available: {type: boolean, description: "True if enough seats answer, with working disks, to read and write."}
        faults: {type: object, additionalProperties: {type: string}, description: "Says, by node name, why a holder of seats cannot be relied on: down, failing, failing audits, rebuilding, lacking shares or full."}
        refused_by: {type: array, items: {type: string}, description: "Names the nodes that turn this one away as no member."}
        duplicates: {type: array, items: {type: string}, description: "Names the nodes under whose identity two daemons are running."}
        set_aside: {type: array, items: {$ref: "#/components/schemas/SetAside"}, description: "Lists the damaged databases that are still in the data folder."}
        unreachable: {type: array, items: {type: string}, description: "Names the storage nodes that do not answer."}
        stripes: {type: integer, format: int64}
        share_bytes: {type: integer, format: int64}
        used: {type: integer, format: int64, description: "What the seats count against the quota of this node's writer, in object bytes."}
        quota: {type: integer, format: int64, description: "That writer's quota; 0 is no limit."}
        writers: {type: array, items: {$ref: "#/components/schemas/Writer"}, description: "The listed writers, and all others that have something stored."}
        use_known: {type: boolean, description: "False if too few seats answered for used and writers to be complete."}
        extra_bytes: {type: integer, format: int64, description: "Counts the elements kept for seats that missed a write."}
        missing: {type: integer, format: int64, description: "Counts the shares that the node knows it lacks."}
        unrecoverable: {type: array, items: {type: string}, description: "Lists some of those that it has tried for and cannot get, and some stripes of which it has a share and which the other seats have forgotten."}
        rebuilt: {type: integer, format: int64, description: "Counts the shares that it has fetched since it started."}
        free_bytes: {type: integer, format: int64, description: "The room for further shares, within the capacity and reserve."}
        last_scrub: {type: integer, format: int64, description: "When the last whole scrub ended, in Unix seconds, or 0."}
        level: {type: integer, description: "The swarm's format level."}
        upgrade: {$ref: "#/components/schemas/Upgrade", description: "Left out if the swarm is at the newest level."}
        traffic: {type: object, additionalProperties: {$ref: "#/components/schemas/Traffic"}, description: "Counts bytes to and from other nodes since the start, by operation."}
        votes: {type: object, additionalProperties: {type: integer, format: int64}, description: "Counts other seats' votes by how they first came: gossip or status."}
        lies: {type: object, additionalProperties: {type: integer, format: int64}, description: "Counts, by node name, the replies that failed verification."}
        audits: {type: object, additionalProperties: {$ref: "#/components/schemas/Audits"}, description: "Counts this node's audits of each of its peers, by name."}
        accusers: {type: object, additionalProperties: {type: array, items: {type: string}}, description: "Names, for each node that some seats find failing audits, those seats."}
    Health:
      type: object
      properties:
        state: {type: string, description: "ok at the full margin, else degraded or unavailable."}
        text: {type: string, description: "Says it all in one line, for people."}
        margin: {type: integer, description: "How many more seats the weakest group can lose."}
        full_margin: {type: integer, description: "How many a whole group of the oldest generation can lose."}
        concerns: {type: array, items: {$ref: "#/components/schemas/Concern"}, description: "The worst first. A healthy swarm can have some."}
        generations: {type: array, items: {$ref: "#/components/schemas/Generation"}, description: "Left out while the swarm has only one."}
        more_seats: {type: integer, description: "A number of seats that the swarm has the nodes for, and that tolerates more failures. Left out if there is none."}
    Audits:
      type: object
      properties:
        passed: {type: integer, format: int64}
        failed: {type: integer, format: int64}
    Concern:
      type: object
      properties:
        kind: {type: string, description: "unavailable, lost_stripes, down, failing_disk, failing_audits, full, admin_absent, replacing, rebuilding, liar, duplicate, nearly_full or replaced."}
        node: {type: string, description: "Names the node that it is about, if it is about one."}
        text: {type: string}
    SetAside:
      type: object
      properties:
        path: {type: string}
        time: {type: string, format: date-time}
        bytes: {type: integer, format: int64}
        reason: {type: string}
        disposable: {type: boolean, description: "True if the other seats show that it holds no last copy."}
    Traffic:
      type: object
      properties:
        sent: {type: integer, format: int64}
        received: {type: integer, format: int64}
    Scrub:
      type: object
      properties:
        checked: {type: integer, format: int64}
        bytes: {type: integer, format: int64}
        damaged: {type: integer, format: int64}
        repaired: {type: integer, format: int64}
        set_aside: {type: string, description: "The folder that the database was moved to, if it was damaged beyond use. The node then rebuilds everything."}
    SalvageRequest:
      type: object
      properties:
        dir: {type: string, description: A whole path on the gateway's machine.}
    Salvage:
      type: object
      properties:
        found: {type: integer, format: int64, description: Intact lines. A share is one or two.}
        given: {type: integer, format: int64, description: Those that a seat lacked and now has.}
        given_bytes: {type: integer, format: int64}
        pins: {type: integer, format: int64, description: Pins that a seat had forgotten.}
        unknown: {type: integer, format: int64, description: Lines of pinned stripes that their seats do not know of.}
        failed: {type: integer, format: int64, description: What could not be handed over.}
        problem: {type: string, description: The first reason for that.}
    Lost:
      type: object
      properties:
        stripes: {type: array, items: {$ref: "#/components/schemas/LostStripe"}}
        pins: {type: array, items: {$ref: "#/components/schemas/LostPin"}}
        unasked: {type: array, items: {type: string}, description: The nodes that did not say what they lack.}
        more: {type: boolean, description: The lists were cut at their limits.}
    LostStripe:
      type: object
      properties:
        cid: {type: string}
        intact: {type: integer}
        needed: {type: integer}
        silent: {type: array, items: {type: string}, description: "The seats that did not answer, and may have it."}
    LostPin:
      type: object
      properties:
        id: {type: string}
        writer: {type: string}
        stripes: {type: integer}
        pin: {$ref: "#/components/schemas/Pin"}
        files: {type: array, items: {type: string}, description: A name that ends in a slash is a folder of which some entries cannot be listed.}
        problem: {type: string, description: Why pin or files is not known.}
    WriteOffRequest:
      type: object
      properties:
        cids: {type: array, items: {type: string}}
        all: {type: boolean}
    WriteOff:
      type: object
      properties:
        cids: {type: array, items: {type: string}}
        kept: {type: array, items: {type: string}, description: Why each of the others was not written off.}
    GC:
      type: object
      properties:
        freed_bytes: {type: integer, format: int64}
        disk_bytes: {type: integer, format: int64}
        abandoned: {type: integer, description: "Counts the unfinished uploads that were found at the seats and unpinned."}
        elsewhere: {type: integer, description: "Counts the unfinished uploads of the writer's other machines, which stay."}
        notes: {type: string, description: "Says, in lines for people, what could not be done at the other nodes, and why."}
    Pin:
      type: object
      properties:
        cid: {type: string}
        pin: {type: string}
        name: {type: string}
        size: {type: integer, format: int64, description: "Counts the object's own bytes, or those of all files in a directory."}
        class: {type: string}
        directory: {type: boolean}
        encrypted: {type: boolean}
        created: {type: string, format: date-time}
        retain_until: {type: string, format: date-time}
        first_put: {type: string, format: date-time, description: "Set if the same bytes have been put under this name before: the date of the first time."}
        former: {type: boolean, description: "Set if the pin is under keys that the node has but no longer writes with."}
        origin: {type: string, description: "Set if a conversion made the pin: the id of the pin that a put made. They are one version."}
        copy: {type: integer, description: Counts the conversions since that pin.}
        converted_from: {type: string, description: The CID before the conversion.}
    ConvertRequest:
      type: object
      properties:
        refs: {type: array, items: {type: string}, description: "Pins' ids, CIDs and NAME[@WHEN]. Give either these or `all`."}
        all: {type: boolean}
        class: {type: string, description: "The default is each pin's own."}
        gamma: {type: number}
        keep: {type: boolean, description: Leave the old pins.}
    ConvertEvent:
      type: object
      description: "Has one of its fields. The last line has `end`, or the `problem` that stopped the work."
      properties:
        progress: {$ref: "#/components/schemas/ConvertProgress"}
        conversion: {$ref: "#/components/schemas/Conversion"}
        problem: {$ref: "#/components/schemas/Problem"}
        end: {type: boolean}
    ConvertProgress:
      type: object
      properties:
        pin: {$ref: "#/components/schemas/Pin"}
        number: {type: integer, description: "It is this pin, from 1, of `count`."}
        count: {type: integer}
        bytes: {type: integer, format: int64, description: "So much of its size is stored again, and has been read back."}
        readers: {type: integer, description: The downloads of the old CID for which its removal waits.}
    Conversion:
      type: object
      properties:
        state: {type: string, enum: [converted, kept, retained, unchanged, gone, failed]}
        ref: {type: string, description: "Set in the place of `old` if it names no pin."}
        old: {$ref: "#/components/schemas/Pin"}
        new: {$ref: "#/components/schemas/Pin"}
        seats: {type: integer, description: Those that the new pin is stored on.}
        shares: {type: integer, description: "Counts this gateway's shared links that now lead to the new CID."}
        problem: {$ref: "#/components/schemas/Problem"}
    ExportRequest:
      type: object
      properties:
        passphrase: {type: string}
    ExportedKeys:
      type: object
      properties:
        file: {type: string, description: "The text of the file that `avidp2p keys import` reads."}
    Pruned:
      type: object
      properties:
        kept: {type: array, items: {$ref: "#/components/schemas/Pin"}}
        removed: {type: array, items: {$ref: "#/components/schemas/Pin"}}
        dry_run: {type: boolean, description: "Means that `removed` is only what would be removed."}
    Upload:
      type: object
      properties:
        id: {type: string}
        class: {type: string}
        seats: {type: integer}
        needed: {type: integer, description: "With class and seats, the code from which a plain piece's CID follows."}
        large_bytes: {type: integer, description: Smaller files lie end to end in the pack.}
        piece_bytes: {type: integer, description: The length of each piece of a file but its last.}
        pack_piece_bytes: {type: integer}
        stripes: {type: array, items: {type: string}, description: The CIDs of the plain pieces that need not be sent.}
        blobs: {type: array, items: {$ref: "#/components/schemas/Blob"}}
    Blob:
      type: object
      description: A file or a pack under one encryption key.
      properties:
        id: {type: string, description: A CID if it belongs to the last version.}
        size: {type: integer, description: Set if its pieces must be asked for.}
        pack: {type: boolean}
        stamp: {type: string, description: "If set, further pieces need this stamp."}
        pieces: {type: array, items: {$ref: "#/components/schemas/Piece"}}
    Piece:
      type: object
      properties:
        cid: {type: string, description: Of a plain piece.}
        index: {type: integer}
        hash: {type: string, contentEncoding: base64, description: The BLAKE3 of an encrypted piece's plaintext.}
        last: {type: boolean}
        stored: {type: boolean}
    Item:
      type: object
      properties:
        type: {type: string, enum: [piece, file, directory, symlink, hardlink, missing, end], description: Missing takes back an earlier file of that path.}
        cid: {type: string, description: Of a plain piece.}
        blob: {type: string, description: "Of an encrypted piece, with its hash."}
        hash: {type: string, contentEncoding: base64}
        path: {type: string, contentEncoding: base64}
        mode: {type: integer}
        seconds: {type: integer, description: "The modification time, since 1970."}
        nanos: {type: integer}
        size: {type: integer, description: "Of a file or, in the last item, of the pack or the object."}
        target: {type: string, contentEncoding: base64}
    Discarded:
      type: object
      properties:
        uploads: {type: integer}
    Pins:
      type: object
      properties:
        pins: {type: array, items: {$ref: "#/components/schemas/Pin"}}
        next: {type: string}
    Entry:
      type: object
      properties:
        name: {type: string, description: "For display if `name_bytes` is set: JSON strings hold only UTF-8."}
        name_bytes: {type: string, contentEncoding: base64}
        type: {type: string}
        size: {type: integer, format: int64, description: "Counts a file's bytes, or those of all files below a folder."}
        mode: {type: integer, description: "Holds the Unix permission, setuid, setgid and sticky bits."}
        modified: {type: string, format: date-time}
        target: {type: string, description: "Where a link points. `target_bytes` is to it as `name_bytes` is to `name`."}
        target_bytes: {type: string, contentEncoding: base64}
    Listing:
      type: object
      properties:
        entries: {type: array, items: {$ref: "#/components/schemas/Entry"}}
        next: {type: string}
    Check:
      type: object
      properties:
        cid: {type: string}
        seats: {type: integer, description: The number of seats that its root is stored on.}
        stripes: {type: integer, format: int64, description: "Counts the object's distinct stripes."}
        degraded: {type: integer, format: int64, description: "Counts the readable stripes of which some seat is not ok."}
        unreadable: {type: integer, format: int64, description: "Counts the stripes with too few intact seats to be read now."}
        tolerates: {type: integer, description: "How many more seats the weakest stripe can lose. Below zero the object cannot be read now."}
        partial: {type: boolean, description: "Set if an unreadable stripe lists others, which the counts miss."}
        nodes: {type: array, items: {$ref: "#/components/schemas/NodeCheck"}, description: "Sums the seats' conditions by node, in order of name."}
        weakest: {type: array, items: {$ref: "#/components/schemas/StripeCheck"}, description: "Details at most 100 stripes, the weakest first."}
    NodeCheck:
      type: object
      properties:
        peer_id: {type: string}
        name: {type: string}
        ok: {type: integer, format: int64}
        missing: {type: integer, format: int64}
        wrong: {type: integer, format: int64}
        silent: {type: integer, format: int64}
    StripeCheck:
      type: object
      properties:
        cid: {type: string}
        intact: {type: integer, description: "Counts the seats that are ok, and `needed` those that a read takes."}
        needed: {type: integer}
        tolerates: {type: integer}
        seats: {type: array, items: {$ref: "#/components/schemas/SeatCheck"}, description: "Empty if not even the stripe's header could be had."}
        problem: {type: string, description: "Says why the stripe could not be checked or read."}
    SeatCheck:
      type: object
      properties:
        peer_id: {type: string}
        name: {type: string}
        condition: {type: string, description: "Ok, missing, wrong or silent."}
    Problem:
      type: object
      properties:
        title: {type: string, description: "The standard text of `status`."}
        status: {type: integer}
        kind: {type: string, description: "One of internal, malformed, not-found, unavailable, invalid, unauthorized, forbidden, retained, too-large, no-space, quota, conflict and stale-epoch. Later releases may add more."}
        detail: {type: string, description: "Says what happened and what to do. Its wording may change."}
    Swarm:
      type: object
      properties:
        id: {type: string}
        epoch: {type: integer, format: int64}
        seats: {type: integer}
        groups: {type: integer}
        public: {type: boolean}
        forming: {type: boolean, description: "True until `needed` more storage nodes have joined."}
        needed: {type: integer}
        tolerates: {type: integer, description: "How many failed seats a whole group of the oldest generation can take."}
        margin: {type: integer, description: "How many more the weakest group can take now. Below zero, data may be at risk."}
        available: {type: boolean, description: "True if enough seats answer, with working disks, to read and write."}
        admin_key: {type: string}
        level: {type: integer, description: "The swarm's format level."}
        upgrade: {$ref: "#/components/schemas/Upgrade", description: "Left out if the swarm is at the newest level."}
        members: {type: array, items: {$ref: "#/components/schemas/Member"}}
        moves: {type: array, items: {$ref: "#/components/schemas/Move"}}
        settled: {type: boolean, description: "True when no seat is moving or due to move, and no member is leaving."}
        writers: {type: array, items: {$ref: "#/components/schemas/Writer"}}
        unlisted: {type: array, items: {$ref: "#/components/schemas/Writer"}, description: "The other writers that have something stored."}
        use_known: {type: boolean, description: "False if too few seats answered for each writer's use to be complete."}
        open: {$ref: "#/components/schemas/OpenWriting", description: "Says what writers that are not listed may do."}
        invites: {type: array, items: {$ref: "#/components/schemas/PendingInvite"}}
        offers: {type: array, items: {$ref: "#/components/schemas/Offer"}, description: "Known only to the admin's node."}
        generations: {type: array, items: {$ref: "#/components/schemas/Generation"}, description: "The oldest first. `seats` is that of the active one, and `groups` is for each."}
        more_seats: {type: integer, description: "A number of seats that the swarm has the nodes for, and that tolerates more failures. 0 if there is none."}
    Generation:
      type: object
      properties:
        number: {type: integer, description: "Counts from 1, and is not used again."}
        seats: {type: integer}
        stage: {type: string, description: "preparing, inheriting, open or closed."}
        active: {type: boolean, description: "Marks the one that takes new data."}
        tolerates: {type: integer, description: "How many failed seats a whole group of it can take."}
        margin: {type: integer, description: "How many more its weakest group can take now."}
        bytes: {type: integer, format: int64, description: "What its seats count against all quotas."}
        writers: {type: array, items: {$ref: "#/components/schemas/GenerationUse"}, description: "Whose that is, the largest first."}
        use_known: {type: boolean, description: "False if too few seats answered for `bytes` and `writers` to be complete."}
        next: {type: array, items: {type: string}, description: "Says, in lines for people, what it waits for and who can do something about that."}
    GenerationUse:
      type: object
      properties:
        key: {type: string}
        name: {type: string, description: "That of a member that has the key, if one does."}
        bytes: {type: integer, format: int64}
    Upgrade:
      type: object
      properties:
        level: {type: integer}
        brings: {type: string, description: "Says, for people, what the swarm gains."}
        possible: {type: boolean, description: "True once no storage node is old or silent."}
        old: {type: array, items: {type: string}, description: "Names the storage nodes that run a release without that level."}
        silent: {type: array, items: {type: string}, description: "Names those that did not answer."}
    Member:
      type: object
      properties:
        peer_id: {type: string}
        name: {type: string}
        zone: {type: string}
        role: {type: string}
        writer_key: {type: string, description: "Owns the node's pins; `may_write` says whether seats take new ones."}
        may_write: {type: boolean}
        admin: {type: boolean}
        self: {type: boolean}
        leaving: {type: boolean, description: "Marks a node that is being drained. It is safe to switch off once it is no longer listed."}
        seats: {type: integer, description: "Counts the seats that it holds, `learning` those that it is filling."}
        learning: {type: integer}
        up: {type: boolean}
        faults: {type: array, items: {type: string}, description: "Why a storage node cannot be relied on, the worst first: down, failing, failing audits, rebuilding, 'lacking shares' or full. Each counts in the margin."}
        audits: {$ref: "#/components/schemas/Audits", description: "Counts its audits by the node that answers."}
        accusers: {type: array, items: {type: string}, description: "Names the seats that find it failing audits, in the group that has most of them. It is a fault once they are more than that group tolerates."}
        duplicate: {type: boolean, description: "True if two daemons are running under its identity."}
        benched: {type: boolean, description: "Marks a node that gets no seats, because it has been at fault for the admin's replace_after. Known only while the admin's node is up."}
        replaced: {type: boolean, description: "True once some seats of a benched node have successors."}
        probation: {type: integer, format: int64, description: "For how many more seconds a benched node must be sound before it is used again."}
        forgotten: {type: integer, format: int64, description: "Counts the lost stripes of which it still has a share. A lower bound."}
        state: {type: string, description: "'down', or the node's own: forming, syncing, rebuilding, failing or ready. It and the figures after it are the node's own word."}
        epoch: {type: integer, format: int64}
        capacity: {type: integer, format: int64}
        used: {type: integer, format: int64}
        stripes: {type: integer, format: int64}
        missing: {type: integer, format: int64}
        level: {type: integer, description: "The highest format level that its release knows, or 0 if it is down."}
        addrs: {type: array, items: {type: string}, description: "Multiaddrs that suit `daemon --peer`."}
    Move:
      type: object
      properties:
        group: {type: integer}
        seat: {type: integer}
        from: {type: string}
        to: {type: string}
        waiting: {type: string, description: "Says, for people, what the move waits for."}
    Writer:
      type: object
      properties:
        key: {type: string}
        name: {type: string, description: "That of the member that has the key, if one does."}
        quota: {type: integer, format: int64, description: "In object bytes; 0 is no limit."}
        used: {type: integer, format: int64, description: "What the seats count against the quota."}
        state: {type: string, description: "Is listed, open (writes as anyone may), removed or purged."}
    OpenWriting:
      type: object
      properties:
        enabled: {type: boolean}
        quota: {type: integer, format: int64, description: "Limits each unlisted writer, `cap` all of them together."}
        cap: {type: integer, format: int64}
    PendingInvite:
      type: object
      properties:
        id: {type: string}
        role: {type: string}
        expires: {type: string, format: date-time}
    Offer:
      type: object
      properties:
        peer_id: {type: string}
        name: {type: string}
        zone: {type: string}
        capacity: {type: integer, format: int64}
        seen: {type: string, format: date-time}
    InviteRequest:
      type: object
      properties:
        role: {type: string, description: "Defaults to storage."}
        expires: {type: string, description: "A duration such as '7d', or a date. It defaults to '24h'."}
        no_write: {type: boolean, description: "Keeps a storage node from writing."}
        quota: {type: integer, format: int64, description: "Limits the new writer, in object bytes; 0 is no limit."}
    Invite:
      type: object
      properties:
        invite: {type: string, description: "The line for `daemon --join`."}
        role: {type: string}
        public: {type: boolean, description: "Marks a public swarm's reader invite. It holds no secret, serves any number of nodes, and has no `id` or expiry."}
        id: {type: string}
        expires: {type: string, format: date-time}
    RevokeRequest:
      type: object
      properties:
        invite: {type: string, description: "Its ID, or the invite itself."}
    AdmitRequest:
      type: object
      properties:
        peer: {type: string, description: "A peer id or a name."}
        write: {type: boolean, description: "Also lists the node's writer key, under `quota` (0 is no limit)."}
        quota: {type: integer, format: int64}
    GrowRequest:
      type: object
      properties:
        seats: {type: integer, description: "The seats that each group is to have, up to 128."}
    RemoveRequest:
      type: object
      properties:
        peer: {type: string, description: "A peer id or a name."}
        force: {type: boolean, description: "Takes the node's seats at once, even if it is up or data is at risk."}
    Removal:
      type: object
      properties:
        epoch: {type: integer, format: int64, description: "The first one that has the change."}
        message: {type: string, description: "Says, for people, what was done and what to do next."}
        peer_id: {type: string}
        name: {type: string}
        draining: {type: boolean, description: "True if the node must stay on until Swarm no longer lists it."}
    WriterRequest:
      type: object
      properties:
        writer: {type: string, description: "A writer key, or a member's peer id or name."}
        quota: {type: integer, format: int64, description: "In object bytes; 0 is no limit."}
    PurgeRequest:
      type: object
      properties:
        writer: {type: string, description: "A writer key, or a member's peer id or name."}
        "yes": {type: boolean, description: "Confirms it. Without that, the request is refused."}
    Change:
      type: object
      properties:
        epoch: {type: integer, format: int64, description: "The first one that has the change."}
        message: {type: string, description: "Says, for people, what was done and what to do next."}
