apiVersion: limpet.dev/v1alpha1
kind: Trigger
metadata: {name: uploads}
spec:
  template: caption
  params: {folder: "${event.folder}", batch: "${event.folder}", reviewBelow: 0}
  event:
    name: images.uploaded
    filter: ${event.size > 0}
    debounce: {key: "${event.folder}", period: 2s, max: 30s} # one run, after uploads to a directory stop
