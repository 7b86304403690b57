# The sidecar and PostgreSQL, with Kill Bill and Keycloak as profiles. docs/deploying.md says how to start it.
name: twbilling

services:
  twbilling:
    build: ..
    image: twbilling:0.1.0
    restart: unless-stopped
    environment:
      TWBILLING_DATABASE_URL: postgresql://twbilling@postgres/twbilling
      # Apart from the URL, where it would need escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?make one with openssl rand -hex 32}
      TWBILLING_SERVICE_KEY: ${TWBILLING_SERVICE_KEY:?make one with openssl rand -hex 32}
      TWBILLING_ADMIN_KEY: ${TWBILLING_ADMIN_KEY:?make one with openssl rand -hex 32}
    env_file:
      - path: twbilling.env
        required: false
    ports: ["127.0.0.1:8400:8400"]
    depends_on:
      postgres: {condition: service_healthy}
    stop_grace_period: 30s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: twbilling
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?make one with openssl rand -hex 32}
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, since the server that first fills the volume listens on its socket only.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=twbilling]
      interval: 2s
      retries: 30

  # Compose expands every variable in the file, so a required one here would break the other profiles too.
  # Instead, each profile waits for a container that fails if a secret is unset or empty.
  killbill-secrets:
    profiles: [killbill]
    image: postgres:16
    network_mode: none
    environment: [KILLBILL_ADMIN_PASSWORD, KILLBILL_DATABASE_PASSWORD]
    entrypoint: [sh, -c, ': "$${KILLBILL_ADMIN_PASSWORD:?}" "$${KILLBILL_DATABASE_PASSWORD:?}"']

  killbill:
    profiles: [killbill]
    image: killbill/killbill:0.24.21
    environment:
      KB_ADMIN_PASSWORD: ${KILLBILL_ADMIN_PASSWORD:-}
      KILLBILL_DAO_URL: jdbc:mysql://killbill-database:3306/killbill
      KILLBILL_DAO_USER: root
      KILLBILL_DAO_PASSWORD: ${KILLBILL_DATABASE_PASSWORD:-}
    ports: ["127.0.0.1:8280:8080"]
    depends_on:
      killbill-secrets: {condition: service_completed_successfully}
      killbill-database: {condition: service_started}

  killbill-database:
    profiles: [killbill]
    image: killbill/mariadb:0.24
    environment:
      MYSQL_ROOT_PASSWORD: ${KILLBILL_DATABASE_PASSWORD:-}
    volumes: ["killbill:/var/lib/mysql"]
    depends_on:
      killbill-secrets: {condition: service_completed_successfully}

  # Keycloak would take an empty client secret for a valid one.
  keycloak-secrets:
    profiles: [keycloak]
    image: postgres:16
    network_mode: none
    environment: [KEYCLOAK_ADMIN_PASSWORD, TWBILLING_ACCOUNTLY_CLIENT_SECRET]
    entrypoint: [sh, -c, ': "$${KEYCLOAK_ADMIN_PASSWORD:?}" "$${TWBILLING_ACCOUNTLY_CLIENT_SECRET:?}"']

  keycloak:
    profiles: [keycloak]
    image: keycloak/keycloak:26.7.3
    # A browser resolves keycloak.localhost to this machine and the sidecar to the alias below: one issuer for both.
    command: [start-dev, --import-realm, --http-host=0.0.0.0, --http-port=8180, "--hostname=http://keycloak.localhost:8180"]
    environment:
      KC_BOOTSTRAP_ADMIN_USERNAME: admin
      KC_BOOTSTRAP_ADMIN_PASSWORD: ${KEYCLOAK_ADMIN_PASSWORD:-}
      TWBILLING_ACCOUNTLY_CLIENT_SECRET:
      TWBILLING_FRONTEND_URL:
    networks:
      default: {aliases: [keycloak.localhost]}
    ports: ["127.0.0.1:8180:8180"]
    volumes:
      - keycloak:/opt/keycloak/data
      - ./keycloak:/opt/keycloak/data/import:ro
    depends_on:
      keycloak-secrets: {condition: service_completed_successfully}

volumes:
  postgres:
  killbill:
  keycloak:
