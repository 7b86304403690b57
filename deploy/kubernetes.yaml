# twbilling in the backend's pod, for Kubernetes 1.29 or newer. docs/deploying.md has the Secret it needs.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: backend
spec:
  replicas: 2
  selector:
    matchLabels: {app: backend}
  template:
    metadata:
      labels: {app: backend}
    spec:
      # The backend stops first, and the sidecar then needs up to 25 seconds.
      terminationGracePeriodSeconds: 60
      # The Service below would otherwise put its own TWBILLING_* variables among the settings.
      enableServiceLinks: false
      initContainers:
        - name: twbilling
          image: registry.example.com/twbilling:0.1.0
          # This makes it a sidecar container: started before the backend, and stopped after it.
          restartPolicy: Always
          ports:
            - {name: billing, containerPort: 8400}
          env:
            # By name, so that a Secret without it stops the pod instead of starting an empty embedded database.
            - name: TWBILLING_DATABASE_URL
              valueFrom:
                secretKeyRef: {name: twbilling, key: TWBILLING_DATABASE_URL}
          envFrom:
            - secretRef: {name: twbilling}
          # Five minutes, for a migration.
          startupProbe:
            httpGet: {path: /healthz, port: 8400}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: 8400}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # No readiness probe: on /readyz, it would take every backend out of service while the database is away.
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: twbilling-tmp, mountPath: /tmp}
      containers:
        - name: backend
          image: registry.example.com/backend:1.0.0
          env:
            - {name: TWBILLING_URL, value: "http://127.0.0.1:8400"}
            - name: TWBILLING_SERVICE_KEY
              valueFrom:
                secretKeyRef: {name: backend, key: TWBILLING_SERVICE_KEY}
      volumes:
        - name: twbilling-tmp
          emptyDir: {sizeLimit: 64Mi}
---
# For the proxy, Prometheus and operators. It carries every route, so never point an Ingress straight at it.
apiVersion: v1
kind: Service
metadata:
  name: twbilling
spec:
  selector: {app: backend}
  ports:
    - {name: billing, port: 8400, targetPort: 8400}
