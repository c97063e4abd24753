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
  - token: []

paths:
  /v1/blobs:
    put: &upload
      summary: Pin the body, of known or unknown length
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

  /v1/blobs/{cid}:
    parameters: &root
      - $ref: "#/components/parameters/cid"
    get: &download
      summary: Read a file, or list a folder
      description: Takes Range, If-Range, If-Match and If-None-Match. An encrypted object needs the token or a link.
      security: &ifEncrypted [{}, {token: []}]
      parameters:
        - {name: filename, in: query, schema: {type: string}, description: Offer the reply as a download of this name.}
        - name: format
          in: query
          schema: {enum: [raw, json, html, tar]}
          description: Raw is for files, the others for folders. A folder defaults to html if Accept names it, else to json.
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/link"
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
      summary: Make a link that reads one encrypted object for ten minutes, without the token
      responses:
        "200": {description: The link., content: {application/json: {schema: {$ref: "#/components/schemas/Link"}}}}
        default: *problem

  /v1/pins:
    get:
      summary: List this node's pins, ordered by CID
      parameters:
        - {name: cid, in: query, schema: {type: string}, description: Only the pins of this object.}
        - $ref: "#/components/parameters/after"
        - $ref: "#/components/parameters/limit"
      responses:
        "200": {description: "A page, which may be short or empty and still not the last.", content: {application/json: {schema: {$ref: "#/components/schemas/Pins"}}}}
        default: *problem
  /v1/pins/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}, description: "A CID or, for DELETE, a pin's id."}
    put:
      summary: Pin an object that the swarm already holds
      parameters:
        - $ref: "#/components/parameters/name"
        - $ref: "#/components/parameters/retain-until"
      responses: *pinned
    delete:
      summary: Remove one pin, or all of this node's pins of a CID
      responses:
        "204": {description: Removed.}
        default: *problem

  /v1/checks/{cid}:
    parameters: *root
    get:
      summary: Ask every seat to prove a random element of each stripe
      responses:
        "200": {description: "The object's health, good or bad.", content: {application/json: {schema: {$ref: "#/components/schemas/Check"}}}}
        default: *problem
  /v1/certificates/{cid}:
    parameters: *root
    get:
      summary: Collect the seats' signatures for every stripe
      responses:
        "200": {description: What `avidp2p cert verify` reads., content: {application/octet-stream: {}}}
        default: *problem

  /v1/status:
    get:
      summary: Describe this node
      responses:
        "200": {description: The node., content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: *problem
  /v1/scrub:
    post:
      summary: Check and repair every share on this node, and wait for that
      responses:
        "200": {description: Done., content: {application/json: {schema: {$ref: "#/components/schemas/Scrub"}}}}
        default: *problem
  /v1/gc:
    post:
      summary: Return unused space to the file system, and wait for that
      responses:
        "200": {description: Done., content: {application/json: {schema: {$ref: "#/components/schemas/GC"}}}}
        default: *problem

  /v1/swarm:
    get:
      summary: Describe the swarm and its members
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
  /v1/swarm/writers/open:
    post:
      summary: Say whether anyone may write to a public swarm (admin)
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/OpenWriting"}}}}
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
      security: []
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
    token: {type: http, scheme: bearer, description: The text of api.token in the node's home.}
  parameters:
    cid: {name: cid, in: path, required: true, schema: {type: string}, description: In any multibase.}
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
