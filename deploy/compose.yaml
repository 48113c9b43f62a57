# Needs Compose 2.23.1 or later.
# Put WORKER_PASSWORD, DEVICE_PASSWORD, DATABASE_PASSWORD and HTTP_TOKEN in deploy/.env. They reach
# the containers as files, so that `docker inspect` does not show them.
# DATABASE_PASSWORD goes into a URL, so keep it to letters and digits.
services:
  worker:
    build: ..
    restart: unless-stopped
    depends_on: [broker, database]
    environment:
      MQTT_URL: mqtt://broker
      MQTT_USERNAME: worker
      MQTT_PASSWORD_FILE: /run/secrets/worker_password
      # A container's host name changes, and the broker's queue for us would be left behind.
      MQTT_CLIENT_ID: discovery-1
      DATABASE_URL_FILE: /database_url
      HTTP_TOKEN_FILE: /run/secrets/http_token
    secrets: [worker_password, http_token]
    configs: [database_url]
    ports: ["127.0.0.1:8090:8090"]

  broker:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    secrets: [worker_password, device_password]
    command:
      - sh
      - -ec
      - |
          cd /mosquitto/data
          rm -f passwords
          mosquitto_passwd -c -b passwords worker "$$(cat /run/secrets/worker_password)"
          mosquitto_passwd -b passwords device "$$(cat /run/secrets/device_password)"
          chown mosquitto:mosquitto passwords
          exec mosquitto -c /mosquitto/config/mosquitto.conf
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto.acl:/mosquitto/config/acl:ro
      - broker:/mosquitto/data
    ports: ["1883:1883"]

  database:
    image: mariadb:10.11
    restart: unless-stopped
    environment:
      MARIADB_DATABASE: lambdaiot
      MARIADB_USER: discovery
      MARIADB_PASSWORD_FILE: /run/secrets/database_password
      MARIADB_RANDOM_ROOT_PASSWORD: "1"
    secrets: [database_password]
    volumes:
      - database:/var/lib/mysql

secrets:
  worker_password: { environment: WORKER_PASSWORD }
  device_password: { environment: DEVICE_PASSWORD }
  database_password: { environment: DATABASE_PASSWORD }
  http_token: { environment: HTTP_TOKEN }

configs:
  database_url:
    content: mysql://discovery:${DATABASE_PASSWORD:?}@database/lambdaiot

volumes:
  broker:
  database:
