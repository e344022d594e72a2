openapi: 3.1.0
info:
  title: Tallygate Management API
  version: "1"
  description: >-
    The Management API of Golem's GAP-8, in the spelling of its text and in that of its reference client. It has no
    login. Services that come from an AuthService are read-only, and so is the whole API in a pod.
  license: {name: Apache-2.0, identifier: Apache-2.0}
servers:
  - url: http://127.0.0.1:6668
paths:
  /services:
    get:
      summary: List the services, by name
      parameters: &paging
        - {name: offset, in: query, description: How many to skip, schema: {type: integer, minimum: 0}}
        - {name: pageSize, in: query, description: The most to return, schema: {type: integer, minimum: 0}}
        - {name: count, in: query, description: The same as pageSize; the smaller counts, schema: {type: integer, minimum: 0}}
      responses:
        "200":
          description: One page, or all without paging
          headers: &total
            X-Total-Count: {description: How many there are, schema: {type: integer}}
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Service"}}}}
        "400": &invalid
          description: The request is not valid
          content: &error {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
    post:
      summary: Add a service
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/CreateService"}}}
      responses:
        "200":
          description: It is new, or was posted again with one of the keys serverName, bindHttps and bindHttp
          content: &service {application/json: {schema: {$ref: "#/components/schemas/Service"}}}
        "204": {description: It was posted again, in the text's spelling}
        "400": {description: "The request is not valid, or its address or certificate cannot be used", content: *error}
        "403": &read-only {description: It comes from an AuthService, content: *error}
        "409": {description: "Another service has its name, an overlapping from, or its address with another certificate", content: *error}
        "413": &large {description: The body is larger than 1 MiB, content: *error}
  /services/{service}:
    parameters:
      - &service-name {name: service, in: path, required: true, schema: {type: string}}
    get:
      summary: Show a service
      responses:
        "200": {description: The service, content: *service}
        "404": &missing {description: There is no such service or user, content: *error}
    delete:
      summary: Remove a service with its users, and close the listeners that only it had
      responses:
        "200": &done
          description: Done
          content: {application/json: {schema: {type: "null"}}}
        "403": *read-only
        "404": *missing
  /services/{service}/users:
    parameters: [*service-name]
    get:
      summary: List a service's users, by name
      parameters: *paging
      responses:
        "200":
          description: One page, or all without paging
          headers: *total
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/User"}}}}
        "404": *missing
    post:
      summary: Add a user, whose statistics start at zero
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/CreateUser"}}}
      responses:
        "200": &user
          description: The user
          content: {application/json: {schema: {$ref: "#/components/schemas/User"}}}
        "400": {description: "The request is not valid, or its name is taken", content: *error}
        "403": *read-only
        "404": *missing
        "409": {description: Its username is taken, content: *error}
  /services/{service}/users/{user}:
    parameters: &user-names
      - *service-name
      - {name: user, in: path, required: true, schema: {type: string}}
    get:
      summary: Show a user
      responses: {"200": *user, "404": *missing}
    delete:
      summary: Remove a user. A service in the text's spelling goes with its last
      responses: {"200": *done, "403": *read-only, "404": *missing}
  /services/{service}/users/{user}/stats:
    parameters: *user-names
    get:
      summary: Count a user's requests
      responses:
        "200":
          description: The counts
          content: {application/json: {schema: {$ref: "#/components/schemas/UserStats"}}}
        "404": *missing
  /services/{service}/users/{user}/endpoints/stats:
    parameters: *user-names
    get:
      summary: Count a user's requests by endpoint
      responses:
        "200":
          description: Each endpoint's requests, failures included
          content: {application/json: {schema: {type: object, additionalProperties: {type: integer}}}}
        "404": *missing
  /stats:
    get:
      summary: Count everything
      responses:
        "200":
          description: The counts
          content: {application/json: {schema: {$ref: "#/components/schemas/GlobalStats"}}}
  /control/shutdown:
    post:
      summary: Finish the open requests and exit
      responses: {"200": *done}
components:
  schemas:
    CreateService:
      type: object
      required: [from, to]
      properties:
        name: {type: [string, "null"], pattern: "^[A-Za-z0-9_-][A-Za-z0-9._-]{0,127}$", description: Defaults to service-N}
        bind: {$ref: "#/components/schemas/Addresses", description: The text's name for bindHttps}
        bindHttps: {$ref: "#/components/schemas/Addresses"}
        bindHttp: {$ref: "#/components/schemas/Addresses", description: Served without TLS}
        domain: {type: [string, "null"], description: What the upstream gets as X-Forwarded-Host}
        serverName: {type: [array, "null"], items: {type: string}, description: Echoed}
        cert:
          type: [object, "null"]
          required: [path, keyPath]
          properties:
            path: {type: string}
            keyPath: {type: string}
            hash: {type: string, description: "Filled in by the server: sha3: and the SHA3-256 of the file"}
        auth: &auth
          type: [object, "null"]
          properties: {method: {enum: [basic, Basic]}}
        user:
          type: [object, "null"]
          description: Its timeouts come before the service's
          properties:
            auth: *auth
            requestTimeout: &timeout {type: [integer, "null"], minimum: 1, description: In milliseconds}
            responseTimeout: *timeout
        from: {type: string, description: A path prefix}
        to: {type: string, description: The upstream's URL}
        requestTimeout: *timeout
        responseTimeout: *timeout
        cpuThreads: {type: [integer, "null"], minimum: 1, maximum: 256}
    Addresses:
      type: [string, array, "null"]
      description: IP:PORT, or a list of those
      items: {type: string}
      minItems: 1
    Service:
      $ref: "#/components/schemas/CreateService"
      required: [name, serverName, createdAt]
      unevaluatedProperties: false
      properties:
        createdAt: {type: string, format: date-time}
        certHash: {type: [string, "null"], description: "The hash of the certificate in use, the default one too"}
        resource: {type: string, description: The AuthService that it comes from}
        routes: {type: array, items: {type: string}, description: All of that AuthService's prefixes}
    CreateUser:
      type: object
      required: [password]
      oneOf: [{required: [name]}, {required: [username]}]
      properties:
        name: {type: string}
        username: {type: string}
        password: {type: string, description: "In base64 beside name, and plain beside username"}
    User:
      type: object
      required: [name, username, createdAt]
      additionalProperties: false
      properties:
        name: {type: string}
        username: {type: string}
        createdAt: {type: string, format: date-time}
    UserStats:
      type: object
      required: [total, requests, failures]
      additionalProperties: false
      properties:
        total: &total-requests {type: integer, description: "Admitted requests, failures included"}
        requests: &same {type: integer, description: The same as total}
        failures: &failures {type: integer, description: "Those that got a 5xx, a timeout or no upstream"}
    GlobalStats:
      type: object
      required: [users, services, requests]
      additionalProperties: false
      properties:
        users: {type: integer}
        services: {type: integer}
        requests:
          type: object
          required: [total, requests, failures, unauthorized]
          additionalProperties: false
          properties:
            total: *total-requests
            requests: *same
            failures: *failures
            unauthorized: {type: integer, description: Answers of 401 since the process started}
    Error:
      type: object
      required: [message]
      properties:
        message: {type: string}
