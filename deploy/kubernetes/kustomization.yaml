# docs/deployment.md says which secrets these need. Point `images` at your own registry.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: edgemarket
resources:
  - controller.yaml
  - agent.yaml
images:
  - name: edgemarket-controller
    newName: edgemarket-controller
  - name: edgemarket-agent
    newName: edgemarket-agent
